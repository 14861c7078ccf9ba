secret_file: pool.secret
ports: {http: ${http}, https: ${https}}
nodes:
  measured: {address: ${address}, roles: [proxy], threads: ${threads}, cache: ${cache}}
sites:
  www.example.test:
    origin: http://${origin}
    tls: {cert: cert.pem, key: key.pem}
    origin_limit: {in_flight: 1024}     # Nothing queues, as nginx has no such limit.
