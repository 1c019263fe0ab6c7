apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mcas
  labels:
    app.kubernetes.io/name: mcas
spec:
  serviceName: mcas
  replicas: 3
  podManagementPolicy: Parallel
  # A node is ready before its copies have caught up. Raise this if they need longer.
  minReadySeconds: 60
  selector:
    matchLabels:
      app.kubernetes.io/name: mcas
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mcas
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 120
      # Copies on one machine would fail together.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: mcas
      securityContext:
        runAsNonRoot: true
        runAsUser: 11911
        runAsGroup: 11911
        fsGroup: 11911
        # Otherwise every start would open the pools' files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: mcas
          # Replace this with the name under which you pushed the image.
          image: registry.invalid/mcas:latest
          args: [serve, --config, /etc/mcas/mcas.conf]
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
            - name: mcas
              containerPort: 11911
            - name: gossip-udp
              containerPort: 11800
              protocol: UDP
            - name: gossip-tcp
              containerPort: 11800
            - name: replication
              containerPort: 11801
          # The probes run in the container, so that the metrics port can stay on loopback.
          startupProbe:
            exec:
              command: [mcas-probe, /readyz]
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            exec:
              command: [mcas-probe, /healthz]
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            exec:
              command: [mcas-probe, /readyz]
            periodSeconds: 5
            timeoutSeconds: 5
          # A busy shard polls on a whole core, so a CPU limit would stall it. Cached pages of pools count as memory.
          resources:
            requests:
              cpu: "2"
              memory: 4Gi
            limits:
              memory: 4Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/mcas
            - name: config
              mountPath: /etc/mcas
              readOnly: true
            # Not under /etc, which plugins may read.
            - name: secrets
              mountPath: /run/secrets/mcas
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: mcas
        - name: secrets
          secret:
            secretName: mcas
            defaultMode: 288 # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 16Gi
