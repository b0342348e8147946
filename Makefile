VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
FUZZTIME ?= 30s

LINT_VERSION := v2.15.0
LINT := .tools/golangci-lint-$(LINT_VERSION)/golangci-lint

.PHONY: build test lint fuzz bench clean

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/mirage-agent ./cmd/mirage-agent

test:
	@scripts/test.sh

lint: $(LINT)
	$(LINT) run ./...

fuzz:
	@scripts/fuzz.sh $(FUZZTIME)

bench: build
	PATH="$$PATH:/usr/sbin:/sbin" go run ./bench/audit $(BENCHFLAGS)

clean:
	rm -rf bin dist .tools

$(LINT):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

include packaging/packaging.mk
