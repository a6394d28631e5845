# Any Debian-based image with Python 3.11 or later will do. The steps are few because some storage
# drivers spend seconds on each.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
# Dependencies come before the source, so that an edit does not install them again.
# An offline build brings its wheels in docker/wheels.
COPY pyproject.toml docker /deps/
RUN set -eu; cd /deps; \
    echo '#include <openssl/ssl.h>' | gcc -E - >/dev/null \
        || { apt-get update; apt-get install -y --no-install-recommends gcc libc6-dev libssl-dev; }; \
    if [ -d wheels ]; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/deps/wheels; fi; \
    python3 requirements.py > requirements.txt; \
    python3 -m venv /opt/sncpeer; \
    /opt/sncpeer/bin/pip install --no-cache-dir -r requirements.txt

# A failed compilation would install all the same, without its C code: refuse that here.
COPY . /src
RUN /opt/sncpeer/bin/pip install --no-index --no-deps --no-build-isolation /src \
    && /opt/sncpeer/bin/python -c "import sncpeer.gf._native, sncpeer.net._pump, sncpeer.storage.read._files"

FROM ${BASE_IMAGE}
# A new volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --no-create-home sncpeer && install -d -o sncpeer /data /state /id
ENV PATH=/opt/sncpeer/bin:$PATH SNCPEER_HOME=/state
USER 10001
ENTRYPOINT ["sncpeer"]
COPY --from=build /opt/sncpeer /opt/sncpeer
