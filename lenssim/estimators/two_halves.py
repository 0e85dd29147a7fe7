"""Conjugate gradients for one sky, with a matrix that is applied in two halves of about equal cost.

The first half alone gives the length of a step. So the last step costs half, and what that half makes of the solution
comes free. `conjugate_gradients.py` is for batches that are solved to the end; MAP needs a few rough steps at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

from lenssim.arrays import ComplexArray
from lenssim.errors import ConvergenceError
from lenssim.estimators.conjugate_gradients import dot

MAX_ITERATIONS = 10_000  # T under a mask, with a few µK·arcmin of noise, takes thousands

Operator = Callable[[ComplexArray], ComplexArray]


class Matrix(NamedTuple):
    """A positive definite matrix A. `first` gives xᵀ A x and a linear y(x), and `second` makes A x of x and y."""

    first: Callable[[ComplexArray], tuple[float, ComplexArray]]
    second: Callable[[ComplexArray, ComplexArray], ComplexArray]


class RoughSolution(NamedTuple):
    """The `unknowns` x of a solve, their `product` with its target, and y(x)."""

    unknowns: ComplexArray
    product: float
    halfway: ComplexArray
    iterations: int


def solve(
    matrix: Matrix,
    precondition: Operator,
    target: ComplexArray,
    guess: ComplexArray,
    accuracy: float,
    *,
    by_plain_residual: bool = False,
) -> RoughSolution:
    """The x for which A x = target, one step after the error of its product with the target has fallen to `accuracy`.

    `by_plain_residual` holds the square of the residual itself to `accuracy`, and not the preconditioned one.
    """
    _, halfway = matrix.first(guess)
    solution, residual = guess.copy(), target - matrix.second(guess, halfway)
    product = dot(solution, target + residual)  # whose error is of second order
    direction = precondition(residual)
    excess = dot(residual, direction)
    for iteration in range(1, MAX_ITERATIONS + 1):
        error = dot(residual, residual) if by_plain_residual else abs(excess)
        square, of_direction = matrix.first(direction)
        step = excess / square if square else 0.0
        solution += step * direction
        halfway += step * of_direction
        product += step * excess
        if error <= accuracy:
            return RoughSolution(solution, product, halfway, iteration)
        residual -= step * matrix.second(direction, of_direction)
        correction = precondition(residual)
        before, excess = excess, dot(residual, correction)
        direction = correction + excess / before * direction
    raise ConvergenceError(
        f"MAP did not converge: after {MAX_ITERATIONS} iterations of its filter, χ² is off by {error:.1e}, and "
        f"{accuracy:.1e} is needed. Run a new campaign with more noise, less contrast in depth, or "
        'reconstruction.iterate = "POL".'
    )
