# Keep a channel's current version on every node. docs/deployment.md says what to fill in.
apiVersion: v1
kind: Secret
metadata:
  name: sncpeer
stringData:
  id: replace-with-the-channel-id
---
# Headless, so that the name resolves to every pod. Unfinished pods are the ones that need finding.
apiVersion: v1
kind: Service
metadata:
  name: sncpeer
spec:
  clusterIP: None
  ipFamilyPolicy: PreferDualStack
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: sncpeer
  ports:
    - name: swarm
      port: 7420
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: sncpeer
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: sncpeer
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 100%  # a swarm is fastest when all start together
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sncpeer
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      tolerations:
        - operator: Exists  # every node, GPU nodes too, whatever its taints
      initContainers:
        # The kubelet makes a missing hostPath for root alone.
        - name: own-the-folder
          image: sncpeer:0.3.0
          command: [chown, "10001:10001", /data]
          securityContext:
            runAsUser: 0
          volumeMounts:
            - {name: data, mountPath: /data}
      containers:
        - name: sncpeer
          image: sncpeer:0.3.0
          args:
            - fetch
            - "@/secret/id"
            - --as=/data/content
            - --follow
            - --peer=sncpeer:7420
            - --listen=:7420
            - --timeout=forever
            - --no-mdns
            - --log-format=json
          env:
            - name: SNCPEER_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            # On the node, so that the next pod knows which version is there.
            - {name: SNCPEER_HOME, value: /data/.sncpeer}
          ports:
            - {name: swarm, containerPort: 7420}
          readinessProbe:
            exec:
              command: [test, -e, /data/content]
          resources:
            requests: {cpu: 500m, memory: 400Mi}
            limits: {memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secret, mountPath: /secret, readOnly: true}
      volumes:
        - name: data
          hostPath: {path: /var/lib/sncpeer-content, type: DirectoryOrCreate}
        - name: secret
          secret: {secretName: sncpeer}
