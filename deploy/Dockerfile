# Build from the repository's root: docker build -f deploy/Dockerfile .
# The first image has a C compiler, for the faster search.
FROM python:3.12.11-bookworm AS build
COPY . /source
RUN python -m venv /opt/kustream && /opt/kustream/bin/pip install --no-cache-dir '/source[maps,s3]'

FROM python:3.12.11-slim-bookworm
COPY --from=build /opt/kustream /opt/kustream
# New named volumes take their owner from these folders.
RUN useradd --uid 10001 --no-create-home kustream \
    && install -d -o kustream /data/library /data/products /data/state
ENV PATH=/opt/kustream/bin:$PATH MPLCONFIGDIR=/tmp
USER 10001
EXPOSE 9464
ENTRYPOINT ["kustream"]
CMD ["--help"]
