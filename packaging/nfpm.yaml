# "make package" runs nfpm in the tree that "make install" has filled.
name: mirage-agent
version: ${PACKAGE_VERSION}
version_schema: none
release: "1"
arch: ${ARCH}
platform: linux
section: net
priority: optional
maintainer: ${MAINTAINER}
license: Apache-2.0
description: |-
  Finds the iptables and nftables rules that never matter
  Audits the live firewall or saved rulesets for shadowed and redundant rules,
  writes a corrected ruleset that is proved equal, and watches for changes.

contents:
  - {src: usr/bin/mirage-agent, dst: /usr/bin/mirage-agent}
  - {src: etc/default/mirage-agent, dst: /etc/default/mirage-agent, type: config|noreplace}
  - {src: usr/lib/systemd/system/mirage-agent.service, dst: /usr/lib/systemd/system/mirage-agent.service}
  - {src: usr/share/man/man8/mirage-agent.8.gz, dst: /usr/share/man/man8/mirage-agent.8.gz}
  - {src: usr/share/bash-completion/completions/mirage-agent, dst: /usr/share/bash-completion/completions/mirage-agent}
  - {src: usr/share/fish/vendor_completions.d/mirage-agent.fish, dst: /usr/share/fish/vendor_completions.d/mirage-agent.fish}
  - {src: usr/share/zsh/site-functions/_mirage-agent, dst: /usr/share/zsh/vendor-completions/_mirage-agent, packager: deb}
  - {src: usr/share/zsh/site-functions/_mirage-agent, dst: /usr/share/zsh/site-functions/_mirage-agent, packager: rpm}
  - {dst: /usr/share/doc/mirage-agent, type: dir}
  - {src: usr/share/doc/mirage-agent/*, dst: /usr/share/doc/mirage-agent/}

scripts:
  postinstall: scripts/postinstall.sh
  preremove: scripts/preremove.sh
  postremove: scripts/postremove.sh

# A tool is needed only on a host that has rules for it.
suggests: [nftables, iptables, ipset]
