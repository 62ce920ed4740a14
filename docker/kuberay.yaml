# A Ray cluster for nnag under the KubeRay operator. It expects a PostgreSQL and an MLflow server,
# the image from docker/Dockerfile pushed where the cluster can pull it, and this secret:
#   kubectl create secret generic nnag --from-literal=RAY_AUTH_TOKEN="$(openssl rand -hex 32)" \
#     --from-literal=NNAG_STORAGE=postgresql://… --from-literal=MLFLOW_TRACKING_URI=http://…
# Reach it with `kubectl port-forward service/nnag-head-svc 8265`.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: nnag
spec:
  rayVersion: "2.61.0"
  headGroupSpec:
    rayStartParams: {dashboard-host: 0.0.0.0, num-cpus: "0"}
    template:
      spec:
        securityContext: {runAsNonRoot: true, runAsUser: 1000}
        containers:
          - name: head
            image: nnag:local
            envFrom:
              - secretRef: {name: nnag}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
            resources:
              limits: {cpu: "2", memory: 6Gi}
            # KubeRay's default probes call wget, which the image does not have.
            readinessProbe: {tcpSocket: {port: 8265}}
            livenessProbe: {tcpSocket: {port: 6379}, initialDelaySeconds: 60}
  workerGroupSpecs:
    - groupName: gpu
      replicas: 2
      minReplicas: 0
      maxReplicas: 16
      rayStartParams: {}
      template:
        spec:
          securityContext: {runAsNonRoot: true, runAsUser: 1000}
          containers:
            - name: worker
              image: nnag:local
              env:
                - name: RAY_AUTH_TOKEN
                  valueFrom:
                    secretKeyRef: {name: nnag, key: RAY_AUTH_TOKEN}
              resources:
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
              readinessProbe: &raylet
                exec: {command: [sh, -c, "grep -qsx raylet /proc/[0-9]*/comm"]}
                initialDelaySeconds: 30
              livenessProbe: *raylet
