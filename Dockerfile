FROM python:3.11-slim

WORKDIR /opt/source
COPY pyproject.toml README.md LICENSE ./
COPY sql sql
COPY sidecar sidecar
RUN python -m venv /opt/sidecar && /opt/sidecar/bin/pip install --no-cache-dir ".[embedded,web]"
ENV PATH=/opt/sidecar/bin:$PATH

# The demo keeps its database here, and --app looks for modules here.
RUN install -d -o 65534 -g 65534 /srv/sidecar
WORKDIR /srv/sidecar
USER 65534:65534

ENTRYPOINT ["sidecar"]
CMD ["--help"]
