# A Ray cluster for nnag under the KubeRay operator, 1.4 or newer. It expects a PostgreSQL and an
# MLflow server, the image from docker/Dockerfile pushed where the cluster can pull it, and this:
#   kubectl create secret generic nnag --from-literal=RAY_AUTH_TOKEN="$(openssl rand -hex 32)" \
#     --from-literal=NNAG_STORAGE=postgresql://… --from-literal=MLFLOW_TRACKING_URI=http://…
# Reach it with `kubectl port-forward service/nnag-head-svc 8265`.
# It has no workers until a sweep asks for some, and gives them back when they are idle.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: nnag
spec:
  rayVersion: "2.61.0"
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 120
    # The autoscaler is a container of its own, and needs the token like any client.
    env: &token
      - name: RAY_AUTH_TOKEN
        valueFrom:
          secretKeyRef: {name: nnag, key: RAY_AUTH_TOKEN}
  headGroupSpec:
    rayStartParams: {dashboard-host: 0.0.0.0, num-cpus: "0"}
    template:
      spec:
        securityContext: &user {runAsNonRoot: true, runAsUser: 1000}
        containers:
          - name: head
            image: nnag:local
            envFrom:
              - secretRef: {name: nnag}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
            # The driver runs here. It holds the data about three times while it loads it.
            resources:
              limits: {cpu: "2", memory: 12Gi}
            # KubeRay's default probes may call wget, which the image does not have.
            readinessProbe: {tcpSocket: {port: 8265}}
            livenessProbe: {tcpSocket: {port: 6379}, initialDelaySeconds: 60}
  workerGroupSpecs:
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 16
      rayStartParams: {}
      template:
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: nnag:local
              env: *token
              resources:
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
              readinessProbe: &raylet
                exec: {command: [sh, -c, "grep -qsx raylet /proc/[0-9]*/comm"]}
                initialDelaySeconds: 30
              livenessProbe: *raylet
    # For sweeps that gain nothing from a GPU, which would otherwise start the nodes above.
    - groupName: cpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 16
      rayStartParams: {}
      template:
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: nnag:local
              env: *token
              resources:
                limits: {cpu: "4", memory: 8Gi}
              readinessProbe: *raylet
              livenessProbe: *raylet
