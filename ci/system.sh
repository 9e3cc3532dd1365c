#!/usr/bin/env bash
# Installs, on Debian or Ubuntu, what PETSc and MUMPS need to build and what the gmsh wheel needs to load.
set -euo pipefail
packages=(
    build-essential gfortran git pkg-config
    libmumps-seq-dev libopenblas-dev libopenmpi-dev openmpi-bin
    libglu1-mesa libxcursor1 libxinerama1 libxft2
)
if [ "$(dpkg-query -W -f='${db:Status-Status}\n' "${packages[@]}" 2>/dev/null | grep -cx installed)" != "${#packages[@]}" ]; then
    sudo=$([ "$(id -u)" = 0 ] || echo sudo)
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${packages[@]}"
fi
