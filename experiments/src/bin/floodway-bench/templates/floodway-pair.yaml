secret_file: pool.secret
ports: {http: ${http}, https: ${https}}
nodes:
  measured: {address: ${network}.1, roles: [proxy], threads: 1}
  twin: {address: ${network}.2, roles: [proxy], threads: 1}
sites:
  www.example.test:
    origin: http://${origin}
    tls: {cert: cert.pem, key: key.pem}
