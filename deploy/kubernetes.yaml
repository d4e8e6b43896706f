# For the Dask operator. Push the image from deploy/Dockerfile and put its name below, then:
#   kubectl create secret generic cwas-storage --from-env-file=aws.env
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl exec -it cwas-client -- cwas skpcr s3://BUCKET/cohort.zarr --scheduler tcp://cwas-scheduler:8786 ...
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: cwas
spec:
  worker:
    replicas: 16
    spec:
      containers:
        - name: worker
          image: cwas-dask
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 8GB, --dashboard-address, "127.0.0.1:0"]
          envFrom:
            - secretRef: {name: cwas-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 8Gi}
            limits: {cpu: "1", memory: 8Gi}
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: cwas-dask
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: cwas
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
---
apiVersion: v1
kind: Pod
metadata:
  name: cwas-client
  labels:
    app: cwas-client
spec:
  containers:
    - name: client
      image: cwas-dask
      args: [sleep, infinity]
      envFrom:
        - secretRef: {name: cwas-storage, optional: true}
      resources:
        requests: {cpu: 250m, memory: 4Gi}
        limits: {memory: 4Gi}
---
# Whoever reaches a Dask scheduler can run code on it. Admit only the cluster, the client and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cwas
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: cwas
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: cwas
        - podSelector:
            matchLabels:
              app: cwas-client
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
