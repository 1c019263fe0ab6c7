# A drain takes one server, and one member of etcd, at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mcas
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: mcas
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mcas-etcd
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: mcas-etcd
