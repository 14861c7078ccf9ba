secret_file: pool.secret
ports: {http: ${http}}
nodes:
  measured: {address: ${address}, roles: [proxy], threads: 1, cache: 8GiB, disk: 0}
sites:
  www.example.test:
    origin: http://${origin}
    origin_limit: {in_flight: 1024}
