#!/bin/sh
# Runs a program as a container would, from a mount namespace that is already its own.
# Usage: enter.sh ROOT ro|rw [SOURCE TARGET ro|rw]... -- PROGRAM...
set -eu
root=$1 root_mode=$2
shift 2

mount --bind "$root" "$root"
mount -t proc proc "$root/proc"
mount --rbind /sys "$root/sys"
while [ "$1" != -- ]; do
    # An absolute link in the image, such as /var/run, must not lead out of it.
    target=$root$(chroot "$root" realpath -m "$2")
    if [ -d "$1" ]; then mkdir -p "$target"; elif [ ! -e "$target" ]; then touch "$target"; fi
    mount --rbind "$1" "$target"
    [ "$3" = rw ] || mount -o remount,bind,ro "$target"
    shift 3
done
shift
[ "$root_mode" = rw ] || mount -o remount,bind,ro "$root"
exec chroot "$root" "$@"
