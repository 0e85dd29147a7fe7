#!/bin/sh
# Export skies, reconstruct them with other people's code (pip install lenspyx pytempura), and judge its estimates and
# its band powers. Further arguments go to `lenssim export`.
set -e

# A mask with 400 holes, whose mean field the pipeline must remove.
python - <<'MASK'
import healpy as hp
import numpy as np

mask = np.ones(hp.nside2npix(256))
for centre in np.random.default_rng(0).normal(size=(400, 3)):
    mask[hp.query_disc(256, centre / np.linalg.norm(centre), np.radians(1))] = 0
hp.write_map("exported_holes.fits", mask, dtype=np.float32, overwrite=True)
MASK

lenssim export --out exported --estimator EB --partners --lmax 500 --realizations 48 --set sky.lensing=exact \
    --set experiment.mask.file=exported_holes.fits --set experiment.mask.apodization=1 --set biases.mean_field=16 "$@"
python "$(dirname "$0")/outside_pipeline.py" exported
lenssim run exported/campaign.toml --set 'simulations.power.EB=exported/estimates/clkk_{n}.txt' \
    --set 'simulations.curl.EB=exported/estimates/curl_{n:04d}.fits' --out exported.zarr
