secret_file: pool.secret
ports: {dns: ${dns}, http: ${http}}
nodes:
  dns: {address: ${network}.1, roles: [dns], threads: 1}
  shield: {address: ${network}.2, roles: [monitor], threads: 1}
  proxy: {address: ${network}.3, roles: [proxy], threads: 1}
sites:
