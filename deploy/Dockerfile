# From the project's root: docker build --file deploy/Dockerfile --tag stream-alloc:0.1.0 .

# The full image has a compiler, for any dependency that has no wheel for this platform.
FROM python:3.13 AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY stream_alloc stream_alloc
RUN python -m venv /opt/stream-alloc \
    && /opt/stream-alloc/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.13-slim
RUN useradd --uid 10001 --user-group --create-home stream-alloc \
    && install --directory --owner 10001 --group 10001 /data
COPY --from=build /opt/stream-alloc /opt/stream-alloc
ENV PATH=/opt/stream-alloc/bin:$PATH PYTHONUNBUFFERED=1
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["stream-alloc"]
CMD ["--help"]
