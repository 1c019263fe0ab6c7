# Headless, because servers share no data: a client names one, as mcas-0.mcas:11911.
apiVersion: v1
kind: Service
metadata:
  name: mcas
  labels:
    app.kubernetes.io/name: mcas
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: mcas
  ports:
    - name: mcas
      port: 11911
      targetPort: mcas
