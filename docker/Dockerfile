FROM python:3.11-slim-bookworm AS build
# The CPU build of torch is a tenth the size. Empty means pip's own index, whose Linux build has CUDA.
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
ENV PATH=/opt/diffusum/bin:$PATH
WORKDIR /source
COPY constraints.txt ./
RUN python -m venv /opt/diffusum \
    && PIP_INDEX_URL="$TORCH_INDEX" pip install --no-cache-dir --no-deps torch==2.13.0 \
    && find /opt/diffusum/lib/python3.11/site-packages/torch/bin -type f ! -name torch_shm_manager -delete \
    && rm -rf /opt/diffusum/lib/python3.11/site-packages/torch/test /opt/diffusum/lib/python3.11/site-packages/torch/include
COPY pyproject.toml README.md LICENSE ./
COPY diffusum ./diffusum
# numba knows its cache by the sources' times, of which an image keeps only whole seconds.
RUN pip install --no-cache-dir --constraint constraints.txt '.[mqtt]' \
    && find /opt/diffusum/lib -type d \( -name tests -o -path '*/pyarrow/include' \) -prune -exec rm -rf {} + \
    && pip uninstall --yes pip setuptools \
    && find /opt/diffusum/lib/python3.11/site-packages/diffusum -name '*.py' -exec touch -d 2020-01-01 {} + \
    && python -P -m compileall -qf /opt/diffusum/lib/python3.11/site-packages/diffusum \
    && NUMBA_CACHE_DIR=/opt/diffusum/numba-cache python -P -m diffusum.warmup

FROM python:3.11-slim-bookworm
COPY --from=build /opt/diffusum /opt/diffusum
ENV PATH=/opt/diffusum/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    DIFFUSUM_MODELS=/models \
    DIFFUSUM_DATA_DIR=/state
RUN useradd --uid 10001 --no-log-init --create-home diffusum \
    && install -d -o diffusum /models /state
USER 10001
WORKDIR /home/diffusum
EXPOSE 8000
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/readyz')"]
ENTRYPOINT ["diffusum"]
CMD ["serve", "--host", "0.0.0.0"]
