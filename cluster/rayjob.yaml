# One sweep on Kubernetes, by KubeRay 1.5.1 or later. Build and push cluster/Dockerfile, then fill in each
# YOUR_ value. The head's service is internal to the Kubernetes cluster, and asks for a token.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: stackelberg
spec:
  entrypoint: ray-stackelberg sweep reach_avoid --out s3://YOUR_BUCKET/reach_avoid
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions: {mode: token}
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          # Only the driver writes results, so only the head needs the bucket's credentials.
          serviceAccountName: YOUR_SERVICE_ACCOUNT
          containers:
            - name: head
              image: YOUR_IMAGE
              resources:
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR_IMAGE
                resources:
                  limits: {cpu: "8", memory: 12Gi}
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR_IMAGE
                resources:
                  limits: {cpu: "8", memory: 24Gi, nvidia.com/gpu: "1"}
