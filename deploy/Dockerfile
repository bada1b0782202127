# From the top of the checkout: docker build --file deploy/Dockerfile --tag gridmargin .
FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install --yes --no-install-recommends g++ make
COPY . /src
RUN python -m venv /opt/gridmargin \
    && /opt/gridmargin/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src

FROM python:3.11-slim-bookworm
RUN useradd --system --uid 9464 gridmargin && install --directory --owner gridmargin --mode 700 /var/lib/gridmargin
COPY --from=build /opt/gridmargin /opt/gridmargin
ENV PATH=/opt/gridmargin/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
USER 9464
WORKDIR /etc/gridmargin
VOLUME /var/lib/gridmargin
EXPOSE 9464
HEALTHCHECK --start-period=5m --interval=15s --timeout=10s \
    CMD ["python", "-c", "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9464/healthz')"]
ENTRYPOINT ["gridmargin"]
CMD ["run", "/etc/gridmargin/gridmargin.toml"]
