# Two targets, `edge` and `trainer`, built from the top of the checkout. See docs/deploy.md.
ARG BASE_IMAGE=python:3.11.13-slim-bookworm

FROM ${BASE_IMAGE} AS edge-libraries
# pip reads these two from its environment, and takes an empty one as unset.
ARG PIP_INDEX_URL
ARG PIP_NO_INDEX
ENV PATH=/opt/freshedge/bin:$PATH PIP_FIND_LINKS=/wheels PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY deploy/wheels /wheels
COPY pyproject.toml constraints.txt ./
# An empty project brings in the libraries, so that a change of the source leaves this layer be.
# hadolint ignore=DL3013
RUN python3 -m venv /opt/freshedge \
    && mkdir freshedge \
    && touch README.md freshedge/__init__.py \
    && pip install --no-cache-dir --constraint constraints.txt . \
    && pip uninstall --yes freshedge

FROM edge-libraries AS package
ARG PIP_INDEX_URL
ARG PIP_NO_INDEX
COPY README.md ./
COPY cloud_trainer cloud_trainer
COPY edge_agent edge_agent
COPY freshedge freshedge
COPY sim_harness sim_harness
RUN pip install --no-cache-dir --no-deps --no-warn-script-location --root /package .

FROM ${BASE_IMAGE} AS runtime
RUN groupadd --gid 10001 freshedge \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /tmp freshedge \
    && install -d -o 10001 -g 10001 -m 700 /var/lib/freshedge
COPY deploy/probe.py /usr/local/bin/probe.py
ENV PATH=/opt/freshedge/bin:$PATH PYTHONUNBUFFERED=1
WORKDIR /tmp
USER 10001:10001

FROM runtime AS edge
COPY --from=edge-libraries /opt/freshedge /opt/freshedge
COPY --from=package /package /
VOLUME /var/lib/freshedge
EXPOSE 7400 8400
HEALTHCHECK --interval=10s --timeout=10s --start-period=120s \
    CMD ["python", "/usr/local/bin/probe.py", "8400", "/readyz"]
CMD ["freshedge", "serve", "/etc/freshedge/fleet.toml", "--state=/var/lib/freshedge"]

FROM edge-libraries AS trainer-libraries
ARG PIP_INDEX_URL
ARG PIP_NO_INDEX
ARG TORCH_INDEX
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt \
        ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} torch \
    && pip install --no-cache-dir --constraint constraints.txt ".[train]" \
    && pip uninstall --yes freshedge

FROM runtime AS trainer
COPY --from=trainer-libraries /opt/freshedge /opt/freshedge
COPY --from=package /package /
CMD ["freshedge", "retrain", "--help"]
