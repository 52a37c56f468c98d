# `make dist` stages the two static programs; `make image` does that and builds this.
FROM scratch
COPY dist/redoubt-server dist/redoubt-operator /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 6379
ENTRYPOINT ["redoubt-server"]
