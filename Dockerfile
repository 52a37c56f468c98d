# `make dist` stages the two static programs; `make image` does that and builds this.
FROM scratch
# Copying the folder keeps redis-cli a link. .dockerignore says what is in it.
COPY dist/ /usr/local/bin/
LABEL org.opencontainers.image.licenses=Apache-2.0
ENV PATH=/usr/local/bin REDOUBT_CONFIG=/etc/redoubt/redoubt.conf
USER 65532:65532
EXPOSE 6379
ENTRYPOINT ["redoubt-server"]
