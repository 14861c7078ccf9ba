# Builds the Debian package from a finished binary. Run from the repository's root, by `make package`.

TARGET := $(or $(CARGO_TARGET_DIR),target)
BINARY := $(TARGET)/release/floodway
OUT := $(TARGET)/package
# Whoever builds a package answers for it.
MAINTAINER := The Floodway contributors <$(or $(DEBEMAIL),$(shell git config user.email),root@localhost)>
VERSION := $(lastword $(shell '$(BINARY)' --version))

# The same commit and binary give the same package.
export SOURCE_DATE_EPOCH ?= $(or $(shell git log -1 --format=%ct 2>/dev/null),$(shell date +%s))

WORK := $(OUT)/work
ROOT := $(WORK)/debian/floodway
SHARE := $(ROOT)/usr/share

# The manual and the files that it links to. They keep their paths, so that its relative links work.
MANUAL := $(wildcard *.md) docs experiments/results deploy/grafana \
    deploy/prometheus/prometheus.yml deploy/prometheus/floodway.rules.yml \
    $(wildcard */src/policy/tracking/*.txt)

.PHONY: deb
.ONESHELL:
.SHELLFLAGS := -ec

deb:
	@umask 022
	rm -rf '$(WORK)'
	install -D -s '$(BINARY)' '$(ROOT)/usr/bin/floodway'
	install -D -m 644 deploy/floodway.service '$(ROOT)/lib/systemd/system/floodway.service'
	install -D -m 644 deploy/debian/default '$(ROOT)/etc/default/floodway'
	for file in $$(find $(MANUAL) -type f); do install -D -m 644 $$file '$(SHARE)/doc/floodway'/$$file; done
	install -m 644 LICENSE '$(SHARE)/doc/floodway/copyright'
	ln -s copyright '$(SHARE)/doc/floodway/LICENSE'
	install -D -m 644 deploy/debian/lintian-overrides '$(SHARE)/lintian/overrides/floodway'
	install -D -t '$(ROOT)/DEBIAN' deploy/debian/postinst deploy/debian/prerm deploy/debian/postrm
	install -m 644 deploy/debian/conffiles '$(ROOT)/DEBIAN'
	install -m 644 deploy/debian/control '$(WORK)/debian'
	mkdir '$(ROOT)/etc/floodway'

	cd '$(SHARE)'
	mkdir -p bash-completion/completions zsh/vendor-completions fish/vendor_completions.d
	../bin/floodway completions bash > bash-completion/completions/floodway
	../bin/floodway completions zsh > zsh/vendor-completions/_floodway
	../bin/floodway completions fish > fish/vendor_completions.d/floodway.fish
	../bin/floodway man-pages man/man1
	gzip -9n man/man1/*.1

	cd ../../../..
	printf 'floodway (%s) unstable; urgency=medium\n\n  * Built from source.\n\n -- %s  %s\n' \
	    '$(VERSION)' '$(MAINTAINER)' "$$(date -Ru -d @$$SOURCE_DATE_EPOCH)" > debian/changelog
	gzip -9n < debian/changelog > debian/floodway/usr/share/doc/floodway/changelog.gz
	dpkg-shlibdeps debian/floodway/usr/bin/floodway
	dpkg-gencontrol -Pdebian/floodway '-Vmaintainer=$(MAINTAINER)'
	(cd debian/floodway && find lib usr -type f | sort | xargs md5sum > DEBIAN/md5sums)
	dpkg-deb --root-owner-group --build debian/floodway ..
	cd ..
	rm -r work
