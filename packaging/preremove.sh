#!/bin/sh
# dpkg says "remove" and rpm says 0, unless this is an upgrade.
set -e
if [ "$1" = remove ] || [ "$1" = 0 ]; then
	if [ -z "${DPKG_ROOT:-}" ] && [ -d /run/systemd/system ]; then
		systemctl disable --now mirage-agent.service || true
	fi
fi
