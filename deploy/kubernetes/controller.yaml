apiVersion: apps/v1
kind: Deployment
metadata:
  name: dormouse-controller
spec:
  replicas: 2
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: dormouse
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: dormouse-controller
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: *labels }
      containers:
        - name: controller
          image: dormouse
          args: [serve, --launcher=kubernetes, --no-gateway, --listen=0.0.0.0:7070]
          envFrom:
            - configMapRef: { name: dormouse }
            - secretRef: { name: dormouse-store }
            - secretRef: { name: dormouse-token }
          env:
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            - { name: DORMOUSE_ADVERTISE_URL, value: "http://$(POD_IP):7073" }
            - { name: DORMOUSE_POD_IMAGE, value: dormouse }
            - { name: DORMOUSE_POD_SECRET, value: dormouse-store }
            - { name: DORMOUSE_CACHE_DIR, value: /scratch/cache }
            - { name: TMPDIR, value: /scratch }
          ports:
            - { name: control, containerPort: 7070 }
            - { name: link, containerPort: 7073 }
          startupProbe:
            httpGet: { path: /healthz, port: control }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: control }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: control }
            periodSeconds: 2
          # So that the Service has stopped sending it callers when it gets SIGTERM.
          lifecycle:
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: 250m, memory: 512Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: scratch, mountPath: /scratch }
      volumes:
        - { name: scratch, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: dormouse-control
spec:
  selector:
    app.kubernetes.io/name: dormouse
    app.kubernetes.io/component: controller
  ports:
    - { name: control, port: 7070, targetPort: control }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dormouse-controller
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: dormouse
      app.kubernetes.io/component: controller
