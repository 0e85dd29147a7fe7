#!/bin/sh
# Export skies, reconstruct them with other people's code (pip install lenspyx pytempura), and judge the files.
# Further arguments go to `lenssim export`.
set -e
lenssim export --out exported --estimator EB --set sky.lensing=exact --lmax 500 --realizations 24 "$@"
python "$(dirname "$0")/outside_pipeline.py" exported
lenssim run exported/campaign.toml --out exported.zarr --workers 1
