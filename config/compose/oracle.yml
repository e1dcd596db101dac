# One round of an oracle: four sources, of which one is far off, and four peers, of which one lies.
# It prints the published values and each member's fate, and ends.
#
#   docker compose -f config/compose/oracle.yml up --exit-code-from referee
#   docker compose -f config/compose/oracle.yml down --volumes
#
# It works as the docker-compose.yml at the root does. Each source is given only its own table.

x-common: &common
  image: ${BUCKETLINE_IMAGE:-bucketline:local}
  pull_policy: never
  cap_drop: [ALL]

x-member: &member
  <<: *common
  command: bucketline station /data
  read_only: true
  dns: [127.0.0.1]

x-other: &other
  <<: *member
  depends_on: [source]

services:
  referee:
    <<: *common
    working_dir: /tables
    command: >-
      bucketline oracle run --stations /stations --timeout 5m --output /dev/stdout
      --peers 4 --liars 1 --fault 4=garbage
      --keys keys.txt --table north.csv east.csv south.csv west.csv
      --bad-sources 1 --source-fault 4=skew
    depends_on: [source-2, source-3, source-4, peer-1, peer-2, peer-3, peer-4]
    network_mode: none
    volumes:
      - ../oracle:/tables:ro,z
      - source:/stations/source
      - source-2:/stations/source-2
      - source-3:/stations/source-3
      - source-4:/stations/source-4
      - peer-1:/stations/peer-1
      - peer-2:/stations/peer-2
      - peer-3:/stations/peer-3
      - peer-4:/stations/peer-4

  source:
    <<: *member
    build:
      context: ../..
      args:
        BUILDER: ${BUCKETLINE_BUILDER:-rust:1.95-slim-bookworm}
    volumes: ["source:/data"]

  source-2: {<<: *other, volumes: ["source-2:/data"]}
  source-3: {<<: *other, volumes: ["source-3:/data"]}
  source-4: {<<: *other, volumes: ["source-4:/data"]}
  peer-1: {<<: *other, volumes: ["peer-1:/data"]}
  peer-2: {<<: *other, volumes: ["peer-2:/data"]}
  peer-3: {<<: *other, volumes: ["peer-3:/data"]}
  peer-4: {<<: *other, volumes: ["peer-4:/data"]}

networks:
  default: {internal: true}

volumes:
  source: {}
  source-2: {}
  source-3: {}
  source-4: {}
  peer-1: {}
  peer-2: {}
  peer-3: {}
  peer-4: {}
