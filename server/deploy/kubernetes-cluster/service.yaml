# Headless, because clients and nodes reach each server by its own name, as mcas-0.mcas.
apiVersion: v1
kind: Service
metadata:
  name: mcas
  labels:
    app.kubernetes.io/name: mcas
spec:
  clusterIP: None
  # A node that is stopping must stay reachable while it hands its partitions over.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: mcas
  ports:
    - name: mcas
      port: 11911
      targetPort: mcas
