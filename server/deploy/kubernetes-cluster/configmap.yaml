apiVersion: v1
kind: ConfigMap
metadata:
  name: mcas
  labels:
    app.kubernetes.io/name: mcas
data:
  mcas.conf: |
    {
      "shards": [
        {
          "addr": "${LISTEN_ADDRESS}",
          "port": 11911,
          "security_mode": "tls",
          "dax_config": [{"path": "/var/lib/mcas/pools"}]
        }
      ],
      "cluster": {
        "group": "mcas",
        "name": "${POD_NAME}",
        "advertise": "${POD_NAME}.mcas",
        "peers": ["mcas-0.mcas", "mcas-1.mcas", "mcas-2.mcas"],
        "key_path": "/run/secrets/mcas/cluster.key",
        "etcd": {
          "endpoints": ["mcas-etcd-0.mcas-etcd", "mcas-etcd-1.mcas-etcd", "mcas-etcd-2.mcas-etcd"],
          "ca_path": "/run/secrets/mcas/etcd-ca.crt",
          "cert_path": "/run/secrets/mcas/etcd.crt",
          "key_path": "/run/secrets/mcas/etcd.key"
        }
      },
      "security": {
        "cert_path": "/run/secrets/mcas/tls.crt",
        "key_path": "/run/secrets/mcas/tls.key",
        "allow_rdma": false,
        "identities": [
          {
            "name": "admin",
            "token_path": "/run/secrets/mcas/admin.token",
            "pools": {"*": ["read", "write", "invoke", "admin"]}
          }
        ]
      },
      "metrics": {"listen": "127.0.0.1:9191"},
      "log_format": "json"
    }
