FROM --platform=$BUILDPLATFORM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
RUN GOTOOLCHAIN="go$(cat .go-version)" GOARCH=$TARGETARCH make build

# hack/image puts the same content together without Docker, from the same list.
FROM debian:bookworm-slim
RUN --mount=source=hack/images/sluice.packages,target=/tmp/packages \
    apt-get update && \
    xargs apt-get install --yes --no-install-recommends </tmp/packages && \
    rm -rf /var/lib/apt/lists/*
COPY --from=build /src/bin/sluice /usr/local/bin/sluice
ENTRYPOINT ["sluice"]
