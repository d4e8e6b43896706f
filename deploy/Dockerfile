# From the repository's root: docker build -f deploy/Dockerfile -t cwas-dask .
FROM python:3.13-slim

COPY pyproject.toml README.md LICENSE /src/
COPY cwas_dask /src/cwas_dask
RUN pip install --no-cache-dir "/src[s3]"

# One thread per worker process. glibc keeps small buffers between seeds, and numba compiles once per container.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1 \
    MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=16777216 NUMBA_CACHE_DIR=/tmp/numba

RUN useradd --create-home --uid 1000 cwas
USER 1000
WORKDIR /home/cwas
CMD ["cwas", "--help"]
