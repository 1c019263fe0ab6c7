apiVersion: v1
kind: Service
metadata:
  name: mcas-etcd
  labels:
    app.kubernetes.io/name: mcas-etcd
spec:
  clusterIP: None
  # The members must find each other before any of them is ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: mcas-etcd
  ports:
    - name: client
      port: 2379
      targetPort: client
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mcas-etcd
  labels:
    app.kubernetes.io/name: mcas-etcd
spec:
  serviceName: mcas-etcd
  replicas: 3
  podManagementPolicy: Parallel
  # A port that is open does not show that its member has caught up.
  minReadySeconds: 15
  selector:
    matchLabels:
      app.kubernetes.io/name: mcas-etcd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mcas-etcd
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: mcas-etcd
      securityContext:
        runAsNonRoot: true
        runAsUser: 2379
        runAsGroup: 2379
        fsGroup: 2379
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: etcd
          # Replace this with an image that has etcd 3.4 or later on its PATH.
          image: registry.invalid/etcd:latest
          command: [etcd]
          args:
            - --name=$(POD_NAME)
            - --data-dir=/var/lib/etcd/data
            - --listen-client-urls=https://$(LISTEN_ADDRESS):2379
            - --advertise-client-urls=https://$(POD_NAME).mcas-etcd:2379
            - --listen-peer-urls=https://$(LISTEN_ADDRESS):2380
            - --initial-advertise-peer-urls=https://$(POD_NAME).mcas-etcd:2380
            - --initial-cluster=mcas-etcd-0=https://mcas-etcd-0.mcas-etcd:2380,mcas-etcd-1=https://mcas-etcd-1.mcas-etcd:2380,mcas-etcd-2=https://mcas-etcd-2.mcas-etcd:2380
            - --auto-compaction-retention=1h
            - --client-cert-auth
            - --trusted-ca-file=/run/secrets/etcd/ca.crt
            - --cert-file=/run/secrets/etcd/tls.crt
            - --key-file=/run/secrets/etcd/tls.key
            - --peer-client-cert-auth
            - --peer-trusted-ca-file=/run/secrets/etcd/ca.crt
            - --peer-cert-file=/run/secrets/etcd/tls.crt
            - --peer-key-file=/run/secrets/etcd/tls.key
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: LISTEN_ADDRESS
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - name: client
              containerPort: 2379
            - name: peer
              containerPort: 2380
          readinessProbe:
            tcpSocket:
              port: client
          resources:
            requests:
              cpu: 250m
              memory: 512Mi
            limits:
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/etcd
            - name: secrets
              mountPath: /run/secrets/etcd
              readOnly: true
      volumes:
        - name: secrets
          secret:
            secretName: mcas-etcd
            defaultMode: 288 # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 4Gi
