# An image for Kubernetes or Dask Gateway. It must have the Python and the dstoch that you submit with, so build it
# from that checkout of dstoch:
#
#   docker build --file Dockerfile --build-arg PYTHON=3.11 --tag registry.example.org/dstoch:latest CHECKOUT
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

COPY pyproject.toml README.md /src/
COPY dstoch /src/dstoch
COPY pipelines /src/pipelines
COPY cluster /src/cluster
# Add the libraries that your own Python models import.
RUN pip install --no-cache-dir '/src[gateway,storage]' && rm -r /src && useradd --create-home --uid 1000 dstoch

USER 1000
WORKDIR /home/dstoch
