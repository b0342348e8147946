// Package apply tests --dry-run, --apply, confirm and rollback against the real kernel.
package apply
