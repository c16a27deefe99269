# What the DaskJob and the CronJob share: the volume, the settings, and a fence around their pods.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: pzcatalog
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 200Gi
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: pzcatalog
data:
  build.toml: |
    training = "/data/training.parquet"
    photometry = "/data/photometry"
    log = "json"
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pzcatalog
spec:
  podSelector: {}  # every pod of the namespace, so give pzcatalog a namespace of its own
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
