#!/bin/sh
# Runs all tests. As root it first installs the tools that are missing.
# It ends by saying which tests this machine could not run.
set -eu
PATH=$PATH:/usr/sbin:/sbin

missing_packages() {
	for pair in nft:nftables iptables-nft:iptables iptables-legacy:iptables ipset:ipset ip:iproute2 \
		systemd-analyze:systemd dpkg:dpkg rpm:rpm; do
		command -v "${pair%:*}" >/dev/null || echo "${pair#*:}"
	done | uniq | xargs
}

# apt_install starts no service, and so loads no firewall.
apt_install() (
	if [ ! -e /usr/sbin/policy-rc.d ]; then
		trap 'rm -f /usr/sbin/policy-rc.d' EXIT
		trap 'exit 1' HUP INT TERM
		printf '#!/bin/sh\nexit 101\n' > /usr/sbin/policy-rc.d
		chmod 755 /usr/sbin/policy-rc.d
	fi
	apt-get update -qq
	DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 apt-get install -qq --no-install-recommends "$@"
)

packages=$(missing_packages)
if [ -n "$packages" ] && [ "$(id -u)" -eq 0 ]; then
	echo "Installing $packages for the kernel tests."
	if command -v apt-get >/dev/null; then
		# shellcheck disable=SC2086 # one word for each package
		apt_install $packages
	elif command -v dnf >/dev/null; then
		dnf install -qy nftables iptables-nft iptables-legacy ipset iproute systemd dpkg
	fi
	packages=$(missing_packages)
fi

# The test cache knows nothing of the kernel or of the binary that tests build.
status=0
go test -count=1 ./... || status=$?

skipped="the kernel tests (live reading, emitted scripts against real packets, the HTML report in a browser)"
if ! unshare --net true 2>/dev/null; then
	echo "SKIPPED $skipped: making a network namespace needs root."
elif [ -n "$packages" ]; then
	echo "SKIPPED the tests that need these packages: $packages."
elif [ ! -w /dev/net/tun ]; then
	echo "SKIPPED the tests that send packets: /dev/net/tun cannot be opened."
fi
if ! command -v chromium >/dev/null && ! command -v chromium-browser >/dev/null && ! command -v google-chrome >/dev/null; then
	echo "SKIPPED the browser tests of the HTML report: install chromium."
fi
if [ -z "${MIRAGE_CORPUS:-}" ]; then
	echo "SKIPPED the tests on third-party rulesets: MIRAGE_CORPUS is not set."
fi
exit $status
