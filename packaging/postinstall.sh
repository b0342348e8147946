#!/bin/sh
# Installing starts nothing. An upgrade restarts a service that is running.
set -e
if [ -z "${DPKG_ROOT:-}" ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
	systemctl try-restart mirage-agent.service || true
fi
