#!/usr/bin/env bash
# Install the other libraries into .venv-interop, and run every example briefly.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=.venv-interop

wanted=$(cat examples/requirements.txt pyproject.toml)
if [[ ! -f $venv/installed || $(<"$venv/installed") != "$wanted" ]]; then
    "${PYTHON:-python3}" -m venv "$venv"
    "$venv/bin/pip" install --quiet -r examples/requirements.txt -e '.[train]'
    echo "$wanted" >"$venv/installed"
fi

export OMP_NUM_THREADS=1
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
passed=0
failed=()

run() {
    printf '\n=== %s\n' "$*"
    if "$venv/bin/python" "$@"; then passed=$((passed + 1)); else failed+=("$1"); fi
}

for example in examples/*_ppo.py; do
    run "$example" --steps 16000
    run "$example" --steps 4000 --task sounding
done
for example in examples/{sb3,torchrl}_ppo.py; do
    run "$example" --steps 4000 --task xr --controls beams weights --observation links
done
run examples/rllib_sites.py --steps 1500
export MINARI_DATASETS_PATH=$scratch/minari
run examples/minari_record.py --drops 50
run examples/tianshou_offline.py --updates 1000
run examples/sionna_umi.py --drops 2 --out "$scratch/umi.npz"
run evaluate.py heuristic greedy --channels "$scratch/umi.npz"
run examples/deepmimo_paths.py
run examples/record_video.py --out "$scratch/videos"

printf '\n%d passed, %d failed\n' "$passed" "${#failed[@]}"
if ((${#failed[@]})); then
    printf 'Failed: %s\n' "${failed[@]}" >&2
    exit 1
fi
