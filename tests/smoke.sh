#!/bin/sh
# Runs the installed command outside the checkout: sh tests/smoke.sh path/to/skellamctl
# Each floor is 0.1 to 0.15 dB and about 0.005 under what the method gives.
set -eu
skellamctl=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
clean=$(cd "$(dirname "$0")/../sample_images/clean" && pwd)/coins.png
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$skellamctl" simulate "$clean" --snr 6 -o noisy.fits
while read -r method snr ssim; do
    "$skellamctl" denoise noisy.fits -m "$method" -o "$method.tif" --report "$method.html" -q
    "$skellamctl" score "$clean" "$method.tif" --min-snr "$snr" --min-ssim "$ssim"
done <<FLOORS
sh 15.98 0.566
sb 15.55 0.490
auto 17.73 0.675
FLOORS
