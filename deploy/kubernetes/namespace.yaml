# Give Dormouse a namespace of its own: whoever can create Pods in one can read its Secrets.
apiVersion: v1
kind: Namespace
metadata:
  name: dormouse
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
