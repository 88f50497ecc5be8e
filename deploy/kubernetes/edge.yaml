# The edges. A pod keeps its name and its store, so it returns as the same, warm node.
apiVersion: v1
kind: Service
metadata:
  name: edge
spec:
  clusterIP: None
  # Nodes talk to each other before they are ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: edge}
  ports:
    - {name: viewers, port: 8000}
    - {name: peer, port: 8100}
    - {name: admin, port: 9100}
---
apiVersion: v1
kind: Service
metadata:
  name: viewers
spec:
  selector: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: edge}
  ports:
    - {name: http, port: 80, targetPort: viewers}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: edge
spec:
  serviceName: edge
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: edge}
  template:
    metadata:
      labels: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: edge}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45 # Keep it above the preStop sleep plus drain_timeout.
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch # Or every start would walk the whole store.
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: edge}
      containers:
        - name: edge
          image: coopcache:0.2.0
          args: [edge, --config, /etc/coopcache/cluster.toml, --node, $(POD_NAME)]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          envFrom:
            - configMapRef: {name: settings}
            - secretRef: {name: coopcache}
          ports:
            - {name: viewers, containerPort: 8000}
            - {name: peer, containerPort: 8100}
            - {name: admin, containerPort: 9100}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          lifecycle:
            # Serve on until the viewers service has stopped sending connections here.
            preStop: {exec: {command: [sleep, "5"]}}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cluster, mountPath: /etc/coopcache, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: store, mountPath: /var/lib/coopcache}
      volumes:
        - {name: cluster, configMap: {name: cluster}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi} # Keep it above the capacity in cluster.toml.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: edge
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: edge}
