# make install, uninstall and package.
PREFIX ?= /usr/local
DIST ?= dist
ARCH ?= $(shell go env GOARCH)
MAINTAINER ?= The mirage-agent project
# A package's version begins with a digit and has no hyphen. Without a tag it is below any release.
PACKAGE_VERSION ?= $(shell echo '$(VERSION)' | sed -E 's/^v([0-9]+\.)/\1/; /^[0-9]+\./!s/^/0.0.0~$(COMMIT_TIME)./; s/-(alpha|beta|rc)/~\1/; s/-/+/g')
COMMIT_TIME = $(shell git log -1 --format=%ct 2>/dev/null || echo 0)

NFPM_VERSION := v2.45.2
NFPM := .tools/nfpm-$(NFPM_VERSION)/nfpm

AGENT := bin/mirage-agent
ROOT = $(abspath $(DIST))/root
TO = $(DESTDIR)$(PREFIX)
UNIT = lib/systemd/system/mirage-agent.service
MANUAL = share/man/man8/mirage-agent.8
BASH = share/bash-completion/completions/mirage-agent
FISH = share/fish/vendor_completions.d/mirage-agent.fish
ZSH = share/zsh/site-functions/_mirage-agent
DOCS = share/doc/mirage-agent

.PHONY: install uninstall package

# A binary that is up to date is not built again, so "make && sudo make install" needs no Go as root.
$(AGENT): go.mod go.sum $(shell find cmd internal pkg -type f)
	$(MAKE) build

install: $(AGENT)
	install -D -m 755 $(AGENT) '$(TO)/bin/mirage-agent'
	for file in $(UNIT) $(MANUAL) $(BASH) $(FISH) $(ZSH); do install -D -m 644 /dev/null '$(TO)'/$$file || exit; done
	sed 's|/usr/bin/mirage-agent|$(PREFIX)/bin/mirage-agent|' systemd/mirage-agent.service > '$(TO)/$(UNIT)'
	$(AGENT) manual > '$(TO)/$(MANUAL)'
	$(AGENT) completion bash > '$(TO)/$(BASH)'
	$(AGENT) completion fish > '$(TO)/$(FISH)'
	$(AGENT) completion zsh > '$(TO)/$(ZSH)'
	install -D -m 644 -t '$(TO)/$(DOCS)' LICENSE packaging/alerts.yml $(wildcard docs/*.md)
	test -e '$(DESTDIR)/etc/default/mirage-agent' || install -D -m 644 systemd/mirage-agent.default '$(DESTDIR)/etc/default/mirage-agent'

uninstall:
	for file in bin/mirage-agent $(UNIT) $(MANUAL) $(BASH) $(FISH) $(ZSH) $(DOCS); do rm -rf '$(TO)'/$$file; done

package: build $(NFPM)
	rm -rf '$(ROOT)'
	$(MAKE) install DESTDIR='$(ROOT)' PREFIX=/usr
	rm '$(ROOT)/usr/bin/mirage-agent'
	CGO_ENABLED=0 GOARCH=$(ARCH) go build -trimpath -ldflags '-s -X main.version=$(VERSION)' -o '$(ROOT)/usr/bin/mirage-agent' ./cmd/mirage-agent
	chmod 755 '$(ROOT)/usr/bin/mirage-agent'
	gzip -9n '$(ROOT)/usr/$(MANUAL)'
	install -D -t '$(ROOT)/scripts' packaging/*.sh
	cd '$(ROOT)' && for format in deb rpm; do \
		ARCH='$(ARCH)' PACKAGE_VERSION='$(PACKAGE_VERSION)' MAINTAINER='$(MAINTAINER)' \
		'$(CURDIR)/$(NFPM)' package --config '$(CURDIR)/packaging/nfpm.yaml' --packager $$format --target .. || exit; done
	rm -rf '$(ROOT)'

$(NFPM):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
