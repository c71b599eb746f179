# shellcheck shell=bash
# Makes a minimal Debian system in the folder $system, and runs commands in it. The caller must be
# root, and in a mount namespace of its own, since nothing here unmounts.
: "${system:?}"

# The Debian mirror that apt uses on this machine, if it uses one.
host_mirror() {
  # shellcheck disable=SC2016
  apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 2>/dev/null | sed -n 1p
}

# bootstrap RELEASE MIRROR: installs the base system, with the sudo and git that a user starts from.
bootstrap() {
  debootstrap --variant=minbase --include=ca-certificates,git,sudo "$1" "$system" "$2" >/dev/null
  # No package may start a service, and none need wait for the disk.
  printf '#!/bin/sh\nexit 101\n' >"$system/usr/sbin/policy-rc.d"
  chmod +x "$system/usr/sbin/policy-rc.d"
  echo force-unsafe-io >"$system/etc/dpkg/dpkg.cfg.d/unsafe-io"
  chroot "$system" useradd --create-home --shell /bin/bash user
  echo 'user ALL=(ALL) NOPASSWD: ALL' >"$system/etc/sudoers.d/user"
}

# Lets the system reach its packages as this machine does: names, certificates, proxies and index.
copy_network_settings() {
  cp --dereference --remove-destination /etc/hosts /etc/resolv.conf "$system/etc"
  cp --dereference --remove-destination /etc/ssl/certs/ca-certificates.crt "$system/etc/host-ca.crt"
  {
    apt-config dump | grep -iE '^Acquire::(https?::Proxy|Check-Date|Check-Valid-Until)' || true
    echo 'Acquire::https::CaInfo "/etc/host-ca.crt";'
  } >"$system/etc/apt/apt.conf.d/90host"
  # pip lists the variables PIP_... first, under ":env:", and they override its files.
  { python3 -m pip config list 2>/dev/null || true; } | tac |
    sed -nE "s/^(global|:env:)\.(index-url|proxy|trusted-host)='(.*)'$/\2 = \3/p" |
    awk 'BEGIN { print "[global]\ncert = /etc/host-ca.crt" } { line[$1] = $0 }
      END { for (key in line) print line[key] }' >"$system/etc/pip.conf"
}

# mount_kernel_folders ROOT: gives ROOT its /proc, /sys and /dev. None of this machine's disks is there.
mount_kernel_folders() {
  local device
  mount -t proc proc "$1/proc"
  mount -t sysfs -o ro sysfs "$1/sys"
  mount -t tmpfs -o mode=755 tmpfs "$1/dev"
  for device in null zero full random urandom tty; do cp -a "/dev/$device" "$1/dev"; done
  mkdir "$1"/dev/{pts,shm}
  mount -t devpts -o newinstance,ptmxmode=666 devpts "$1/dev/pts"
  mount -t tmpfs tmpfs "$1/dev/shm"
  ln -s pts/ptmx "$1/dev/ptmx"
  ln -s /proc/self/fd "$1/dev/fd"
  ln -s fd/0 "$1/dev/stdin"
  ln -s fd/1 "$1/dev/stdout"
  ln -s fd/2 "$1/dev/stderr"
}

# as_user COMMAND...: runs a command in the user's checkout, with none of this shell's variables.
as_user() {
  chroot --userspec=user:user "$system" env --ignore-environment --chdir=/home/user/fraclap-mpi \
    HOME=/home/user USER=user LANG=C.UTF-8 PATH=/usr/local/bin:/usr/bin:/bin "$@"
}
