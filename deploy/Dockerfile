# One image for every role. Build it from the root of the checkout:
#   docker build -f deploy/Dockerfile -t coopcache:0.2.0 .
ARG BASE=python:3.11.13-slim-bookworm

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PATH=/opt/coopcache/bin:$PATH
WORKDIR /source
# The libraries first, so that a change to the code does not install them again.
COPY pyproject.toml constraints.txt LICENSE ./
RUN touch README.md \
    && python -m venv /opt/coopcache \
    && pip install --constraint constraints.txt ".[controller]" \
    && cd /opt/coopcache/lib/python*/site-packages \
    && find scipy networkx -name tests -prune -exec rm -r {} +
COPY . .
RUN pip install --no-deps --force-reinstall . \
    && install -m 755 deploy/image/* /opt/coopcache/bin/ \
    && pip uninstall --yes pip setuptools

FROM ${BASE}
# A new volume takes the owner of the folder that it is mounted on.
RUN groupadd --gid 10001 coopcache \
    && useradd --uid 10001 --gid 10001 --no-create-home --no-log-init coopcache \
    && install -d -o coopcache -g coopcache /var/lib/coopcache /secrets /data /prometheus
COPY --from=build /opt/coopcache /opt/coopcache
ENV PATH=/opt/coopcache/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /var/lib/coopcache
ENTRYPOINT ["coopcache"]
CMD ["--help"]
