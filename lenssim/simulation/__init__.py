"""One block of realizations: skies in, measurements out."""
