#!/bin/sh
# Runs all the tests on a new Debian, by default 13, which debootstrap lays out in a folder. It needs root.
# Usage: test-debian.sh [FOLDER [RELEASE]]. A FOLDER that is named is kept, so that a second run starts at once.
set -eu
project=$(cd "$(dirname "$0")/.." && pwd)
root=${1:-$(mktemp -d)}
[ $# -gt 0 ] || trap 'rm -rf --one-file-system "$root"' EXIT
[ "$(id -u)" = 0 ] || { echo "This needs root: sudo make test-debian" >&2; exit 1; }
command -v debootstrap >/dev/null || { echo "This needs debootstrap: apt-get install debootstrap" >&2; exit 1; }

if [ ! -x "$root/usr/bin/make" ]; then
    debootstrap --variant=minbase --include=make,git,ca-certificates,procps "${2:-trixie}" "$root" ${MIRROR:+"$MIRROR"}
    printf '#!/bin/sh\nexit 101\n' > "$root/usr/sbin/policy-rc.d"  # no package starts a service
    chmod 755 "$root" "$root/usr/sbin/policy-rc.d"
fi
# It reaches the network as this machine does.
for path in /etc/hosts /etc/resolv.conf /etc/pip.conf /etc/apt/apt.conf.d/*proxy* /usr/local/share/ca-certificates; do
    [ ! -e "$path" ] || cp -RL --parents "$path" "$root"
done
chroot "$root" update-ca-certificates >/dev/null

mkdir -p "$root/src/bis" "$root/src/shared"
find "$root/src/bis" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} +
git -C "$project" ls-files -z --cached --others --exclude-standard | tar -C "$project" --null -T - -c | tar -C "$root/src/bis" -x

# The mounts belong to a namespace of their own, and end with it.
# shellcheck disable=SC2016
unshare --mount sh -euc '
    mount --rbind /dev "$1/dev"
    mount --rbind /proc "$1/proc"
    mount --rbind /sys "$1/sys"
    [ ! -d "$2" ] || mount --bind -o ro "$2" "$1/src/shared"
    exec chroot "$1" env -u PYTHONPATH PATH=/usr/sbin:/usr/bin LANG=C.UTF-8 make -C /src/bis test test-exhaustive
' sh "$root" "$project/../shared"
