# The tutorial's eight hosts, for a shell that has network, mount and process namespaces of its own.
# `ssh`, `apt-get` and `systemctl` are stand-ins. What they install and start is real.

export HOSTS=$HOME/hosts

make_hosts() {
  mount -n -t tmpfs tmpfs /run
  ip link add name lan address 02:00:00:00:00:01 up type bridge
  ip address add 192.0.2.100/24 dev lan
  local last host user
  for last in 11 12 21 22 23 24 25 31; do
    host=192.0.2.$last
    ip netns add "$host"
    ip link add "to$last" up master lan type veth peer name eth0 netns "$host"
    printf 'link set lo up\nlink set eth0 up\naddress add %s/24 dev eth0\n' "$host" |
      nsenter --net="/run/netns/$host" ip -batch -
    mkdir -p "$HOSTS/$host"/{etc/{keepalived,prometheus},root,run,usr/bin,var/lib/dpkg,var/log}
    add_user "$host" root 0
    if chown 65534 "$HOSTS" 2>/dev/null; then
      add_user "$host" nobody 65534
    else
      # This user namespace has one ID, which all users must share.
      for user in nobody strongroom strongroom-gateway; do add_user "$host" "$user" 0; done
    fi
  done
}

add_user() {
  echo "$2:x:$3:$3::/:/bin/false" >>"$HOSTS/$1/etc/passwd"
  echo "$2:x:$3:" >>"$HOSTS/$1/etc/group"
}

ssh() {
  local host=${1#root@}
  ROOT=$HOSTS/$host nsenter --net="/run/netns/$host" unshare --mount bash -ec "enter_host; ${*:2}"
}

enter_host() {
  PATH=/usr/sbin:/usr/bin:/sbin:/bin
  local folder
  for folder in etc root run var/lib; do mount -n --bind "$ROOT/$folder" "/$folder"; done
  mount -n --bind "$ROOT/usr/bin" /usr/local/bin
}

# Other packages are on the machine already.
apt-get() {
  [[ ${3:-} = *.deb ]] || return 0
  dpkg --root="$ROOT" --log=/dev/null --force-depends,script-chrootless,unsafe-io --install "$3" 2>&1 | grep -v depend
  grep -q 'ok installed' "$ROOT/var/lib/dpkg/status"
}

systemctl() {
  local unit line
  for unit in "${@:2}"; do
    case $1:$unit in
    *:--now) continue ;;
    enable:keepalived) keepalived --dont-fork --log-console --no-syslog &>"$HOSTS-${ROOT##*/}-$unit.log" & ;;
    restart:prometheus)
      prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/var/lib/series &>"$HOSTS-${ROOT##*/}-$unit.log" &
      ;;
    enable:strongroom*)
      for line in $(setting "$unit" StateDirectory); do install -d -o "$unit" -m 700 "/var/lib/$line"; done
      run_as_unit "$unit" "$(setting "$unit" ExecStart)" &>"$HOSTS-${ROOT##*/}-$unit.log" &
      echo $! >"/run/$unit.pid"
      ;;
    reload:strongroom*)
      while read -r line; do (run_as_unit "$unit" "$line") || return; done < <(setting "$unit" ExecReload)
      ;;
    stop:strongroom*) kill "$(<"/run/$unit.pid")" ;;
    *) return 1 ;;
    esac
  done
}

setting() { sed -n "s/^$2=-\?//p" "$ROOT/usr/lib/systemd/system/$1.service"; }

# Applies the unit's user and environment, but not its sandbox. Nor can it lift the limit on locked memory.
run_as_unit() {
  local user file variables=()
  user=$(setting "$1" User)
  file=$(setting "$1" EnvironmentFile)
  [ -z "$file" ] || mapfile -t variables <"$file"
  exec env -i VAULT_DISABLE_MLOCK=true MAINPID="$(cat "/run/$1.pid" 2>/dev/null)" "${variables[@]}" \
    setpriv --reuid="$user" --regid="$user" --keep-groups --no-new-privs sh -c "exec ${2/\/usr\/bin//usr/local/bin}"
}

export -f enter_host apt-get systemctl setting run_as_unit
