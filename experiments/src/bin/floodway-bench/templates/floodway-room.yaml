secret_file: pool.secret
ports: {http: ${http}}
nodes:
  measured: {address: ${address}, roles: [proxy], threads: 1}
sites:
  www.example.test:
    origin: http://${origin}
    origin_limit: {in_flight: 1, wait: 100ms, timeout: 10m}
