"""The README of a data release."""

import json
from collections.abc import Collection, Sequence

from lenssim.analysis.band_powers import KNOWN_TO
from lenssim.analysis.release import ReleaseContent
from lenssim.files.provenance import Record
from lenssim.report.measurement_tables import headline, suite_lines
from lenssim.report.page import effective_settings, rendered_markdown


def release_readme(
    content: ReleaseContent,
    record: Record,
    *,
    files: Collection[str],
    simulations: Sequence[int],
    notes: Sequence[str],
    kappa_in_sacc: str,
) -> str:
    """Markdown for a folder with these `files`, and the `simulations` of these numbers. `notes` warn its reader."""
    plan, measurement = content.fixed.plan, content.result.measurement
    limits = content.analysis.bands.limits
    return rendered_markdown(
        "release.md.jinja",
        content=content,
        plan=plan,
        record=record,
        not_established=json.loads(record["not_established"]),
        outcome=[] if measurement is None else [headline(measurement), *suite_lines(measurement)],
        notes=notes,
        files=files,
        simulations=simulations,
        numbers=_in_python(simulations),
        edges=[*(low for low, _ in limits), limits[-1][1] + 1],
        known_to=KNOWN_TO,
        kappa_in_sacc=kappa_in_sacc,
        settings=effective_settings(plan),
    )


def _in_python(numbers: Sequence[int]) -> str:
    if numbers and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"range({numbers[0]}, {numbers[-1] + 1})"
    return str(list(numbers))
