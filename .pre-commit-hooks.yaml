# The files are named in args, not taken from the commit: an included part cannot be
# judged alone, and two hosts' files must not be judged as one. The -f keeps a hook
# without args from auditing the live firewall.
- id: mirage-agent
  name: audit firewall rules
  description: Find the iptables and nftables rules that never matter.
  entry: mirage-agent -f
  language: golang
  pass_filenames: false
  always_run: true
