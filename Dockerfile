FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/forerun && /opt/forerun/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
# A named volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --no-create-home forerun && install -d -o forerun -m 700 /state /credentials
COPY --from=build /opt/forerun /opt/forerun
COPY tests/deploy/plant_in_the_loop.py /opt/forerun/
ENV PATH=/opt/forerun/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /state
EXPOSE 4840 8080
CMD ["forerun", "--help"]
