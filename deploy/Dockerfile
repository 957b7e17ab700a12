# From the repository's root: docker build -f deploy/Dockerfile -t stream-tatsi .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md /source/
COPY stream_tatsi /source/stream_tatsi
# Such as --build-arg EXTRAS="[avro,protobuf,aws]"
ARG EXTRAS=""
RUN python -m venv /opt/stream-tatsi && /opt/stream-tatsi/bin/pip install --no-cache-dir "/source$EXTRAS"

FROM python:3.12-slim
COPY --from=build /opt/stream-tatsi /opt/stream-tatsi
RUN install -d -o 10001 -g 10001 /var/lib/stream-tatsi
# Kernels are compiled for the processor that runs them, so they are cached on the volume, not in the image.
ENV PATH=/opt/stream-tatsi/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/stream-tatsi/compiled \
    STREAM_TATSI_STATE__DIRECTORY=/var/lib/stream-tatsi \
    STREAM_TATSI_HTTP__HOST=0.0.0.0
USER 10001:10001
WORKDIR /var/lib/stream-tatsi
VOLUME /var/lib/stream-tatsi
EXPOSE 9464
HEALTHCHECK --start-period=30s \
    CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/healthz', timeout=5)"]
ENTRYPOINT ["stream-tatsi"]
CMD ["run"]
