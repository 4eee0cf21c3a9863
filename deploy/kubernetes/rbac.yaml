# Only controllers call the API server, and only about Pods in this namespace.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dormouse-controller
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dormouse-controller
rules:
  - apiGroups: [""]
    resources: [pods]
    # `patch` labels a spare or a candidate once it has a branch.
    verbs: [create, list, watch, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dormouse-controller
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: dormouse-controller
subjects:
  - kind: ServiceAccount
    name: dormouse-controller
