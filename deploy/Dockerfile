# One image for the scheduler, the workers and the job. From the top of the repository:
#   docker build -f deploy/Dockerfile -t dask-ol2:0.3.0 .
# The full image has the C compiler that the slim one lacks.
FROM python:3.12 AS build
COPY deploy/requirements.txt /source/
RUN python -m venv /opt/dask-ol2 \
    && /opt/dask-ol2/bin/pip install --no-cache-dir --no-deps -r /source/requirements.txt
COPY pyproject.toml setup.cfg setup.py README.md /source/
COPY dask_ol2 /source/dask_ol2
RUN /opt/dask-ol2/bin/pip install --no-cache-dir --no-deps /source && /opt/dask-ol2/bin/pip check

FROM python:3.12-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp dask
COPY --from=build /opt/dask-ol2 /opt/dask-ol2
ENV PATH=/opt/dask-ol2/bin:$PATH PYTHONUNBUFFERED=1
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
WORKDIR /tmp
CMD ["dask-ol2", "--help"]
