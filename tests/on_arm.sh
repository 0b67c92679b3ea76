#!/usr/bin/env bash
# Run some tests on 64-bit Arm, under QEMU. It needs Debian, with g++-aarch64-linux-gnu and
# qemu-user. Arm's Python and libraries are unpacked into .nox/arm, and nothing is installed.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$PWD/.nox/arm
root=$work/root
mkdir -p "$work"/{state/lists/partial,cache/archives/partial} "$root"

apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::State="$work/state"
     -o Dir::State::status=/dev/null -o Dir::Cache="$work/cache" -o Debug::NoLocking=1)
"${apt[@]}" update
"${apt[@]}" install -y --download-only --no-install-recommends python3 libpython3-dev libstdc++6
for package in "$work"/cache/archives/*.deb; do dpkg -x "$package" "$root"; done
# A plain processor: emulating the scalable vectors, which OpenBLAS would use, is very slow.
python=(qemu-aarch64 -cpu cortex-a72 -L "$root" "$root/usr/bin/python3")
version=$("${python[@]}" -c 'import sys; print("%d.%d" % sys.version_info[:2])')

python3 -m pip install -q --upgrade --target "$work/site" --only-binary :all: \
    --python-version "$version" --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    array-api-compat hypothesis nanobind networkx numpy opt_einsum pytest scipy threadpoolctl tqdm
cp -r backends/trring_backends "$work/site"
nanobind=$work/site/nanobind
aarch64-linux-gnu-g++ -std=c++20 -O2 -ffp-contract=fast -fno-math-errno -fno-strict-aliasing \
    -Wall -Wextra -Werror -Wno-psabi -shared -fPIC -fvisibility=hidden -DMODULE_NAME=_baseline \
    -isystem "$nanobind/include" -isystem "$nanobind/ext/robin_map/include" \
    -isystem "$root/usr/include/python$version" -idirafter "$root/usr/include" \
    backends/native/*.cpp "$nanobind/src/nb_combined.cpp" \
    -o "$work/site/trring_backends/_baseline.so"

export PYTHONPATH=$work/site:$PWD OPENBLAS_NUM_THREADS=1
"${python[@]}" -c 'import trring_backends as b; assert b.compiled_kernels(), b.describe_kernels()'
"${python[@]}" -m pytest -q "$@"
