# From the checkout's root: docker build -f deploy/Dockerfile -t veilprice .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY client_sdk client_sdk
COPY aggregator aggregator
RUN python -m venv /opt/veilprice && /opt/veilprice/bin/pip install --no-cache-dir ".[postgres]"

FROM python:3.11-slim
COPY --from=build /opt/veilprice /opt/veilprice
RUN install -d -o 10001 -g 10001 -m 0700 /var/lib/veilprice
ENV PATH="/opt/veilprice/bin:$PATH" HOME=/var/lib/veilprice OPENBLAS_NUM_THREADS=1
USER 10001:10001
VOLUME /var/lib/veilprice
# gRPC, the web listener and the status page. The settings must give each the host 0.0.0.0.
EXPOSE 50051 8443 9090
ENTRYPOINT ["veilprice"]
CMD ["serve", "/etc/veilprice/veilprice.toml"]
