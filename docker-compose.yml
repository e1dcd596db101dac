# Seven peers, one of which lies, fetch a file from a slow source. Each runs in its own container.
#
#   docker compose up                              prints the result table, and ends
#   docker compose up --exit-code-from referee     also exits 1 unless every honest output is exact
#   docker compose down --volumes                  removes what is left
#
# The referee makes new keys, puts each in its owner's volume, starts the members and checks their
# outputs. For other sizes, inputs and faults, see docs/reference/run.md.

x-common: &common
  image: ${BUCKETLINE_IMAGE:-bucketline:local}
  pull_policy: never
  cap_drop: [ALL]

x-member: &member
  <<: *common
  command: bucketline station /data
  read_only: true
  # The engine would ask outside for the name of a container that is down.
  dns: [127.0.0.1]

x-peer: &peer
  <<: *member
  depends_on: [source]

services:
  referee:
    <<: *common
    command: >-
      bucketline run --stations /stations --timeout 5m
      --peers 7 --liars 1 --fault 7=flip-bit --size 16MiB --rate 2MiB
    depends_on: [peer-1, peer-2, peer-3, peer-4, peer-5, peer-6, peer-7]
    network_mode: none
    volumes:
      - source:/stations/source
      - peer-1:/stations/peer-1
      - peer-2:/stations/peer-2
      - peer-3:/stations/peer-3
      - peer-4:/stations/peer-4
      - peer-5:/stations/peer-5
      - peer-6:/stations/peer-6
      - peer-7:/stations/peer-7

  # Only this service builds the image, and all others wait for it.
  source:
    <<: *member
    build:
      context: .
      args:
        BUILDER: ${BUCKETLINE_BUILDER:-rust:1.95-slim-bookworm}
    volumes: ["source:/data"]

  peer-1: {<<: *peer, volumes: ["peer-1:/data"]}
  peer-2: {<<: *peer, volumes: ["peer-2:/data"]}
  peer-3: {<<: *peer, volumes: ["peer-3:/data"]}
  peer-4: {<<: *peer, volumes: ["peer-4:/data"]}
  peer-5: {<<: *peer, volumes: ["peer-5:/data"]}
  peer-6: {<<: *peer, volumes: ["peer-6:/data"]}
  peer-7: {<<: *peer, volumes: ["peer-7:/data"]}

networks:
  default: {internal: true}

volumes:
  source: {}
  peer-1: {}
  peer-2: {}
  peer-3: {}
  peer-4: {}
  peer-5: {}
  peer-6: {}
  peer-7: {}
